"""The bundled plants and the unit blocks they are built from."""
