"""What an effect plot shows: the fitted mean along one predictor, and the data on its scale."""
