"""Where and how programs run: compilation, devices and batches."""
