"""Swift: reroutes around a failed AS link from the first withdrawals that it causes."""
