"""What the paper builds on a list: picking an entry, labelling rows, planted sets."""
