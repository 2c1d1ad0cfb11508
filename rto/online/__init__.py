"""The optimizer on a live plant: the OPC UA link, the endless run, the operator's page and the emulator."""
