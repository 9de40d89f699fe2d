"""All that a bound's validity rests on. Read it beside docs/certificates.md."""
