"""Which instruments to buy."""
