"""The tests share one boot, so each leaves the guest as it found it."""
