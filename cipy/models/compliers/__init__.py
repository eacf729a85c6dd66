"""What the methods that describe compliers share."""
