"""One class for each way to hold A. All offer the same single operation, the sweep."""
