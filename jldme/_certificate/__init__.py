"""A radius that holds for any list. `docs/certificate.md` has the proof, step by step."""
