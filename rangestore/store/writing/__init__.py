"""Making a store from a source, so that a crash or a second writer does no harm."""
