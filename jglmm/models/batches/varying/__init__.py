"""What varies between the replicates of one design, apart from the response."""
