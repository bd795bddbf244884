"""The results: their columns, their record, and the words and files made of them."""
