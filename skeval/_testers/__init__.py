"""The estimators that make evidence."""
