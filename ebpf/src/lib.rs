//! XDP.
