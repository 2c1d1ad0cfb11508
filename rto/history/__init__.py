"""From a plant's history to reconciled values, suspect meters and parameter trends."""
