"""One model fitted to many replicates."""
