"""What `as_ipopt` puts in place of the programs and libraries that IDAES and WaterTAP expect to find."""
