"""Tables of items: pmcore's own layout, and its translation from those of other packages."""
