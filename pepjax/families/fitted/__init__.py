"""What all families share whose models must each be fitted to the rows."""
