"""Pure fluids from an equation of state in the Helmholtz energy, such as IAPWS-95 for water and steam."""
