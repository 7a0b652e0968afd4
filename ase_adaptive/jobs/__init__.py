"""What the command line and batches share: structure files, statuses, outputs and a relaxation that resumes."""
