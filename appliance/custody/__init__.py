"""The HSM and the TPM."""
