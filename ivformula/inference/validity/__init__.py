"""What follows for the estimate if the instruments are not quite valid."""
