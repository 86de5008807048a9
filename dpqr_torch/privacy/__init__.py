"""The gate, which alone turns exact sums into released values, and the ledger that it charges."""
