"""From the user's columns to float64 designs and their hypotheses."""
