"""Problems with whole-number variables: enumeration for a few choices, and Bonmin for many."""
