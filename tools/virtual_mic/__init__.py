"""`aec mic` on private sound servers, with a simulated room between speaker and mic."""
