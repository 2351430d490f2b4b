"""What is usual for a quantity at this hour and in these conditions, and how far it lies from that now."""
