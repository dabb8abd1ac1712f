"""Tests of the Debian package under systemd, in a guest. See docs/vm-check.md."""
