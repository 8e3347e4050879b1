"""What evidence means under a verifier's own trust file."""
