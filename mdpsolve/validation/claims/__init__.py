"""The paper's claims and users' conjectures, checked on a model or on many."""
