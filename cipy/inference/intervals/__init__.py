"""Every way in which draws become intervals, bands and tests."""
