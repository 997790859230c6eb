"""One mean, for an honest majority. `docs/guarantees.md` has the argument for its bound."""
