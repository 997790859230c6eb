"""The paper's part: the search that turns a sample into cores."""
