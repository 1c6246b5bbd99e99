"""Looking ahead: an action passes only if a verified plan keeps the plant safe after it."""
