"""What a fit keeps, and the reports that are made from it."""
