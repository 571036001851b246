"""The public functions: they check their input and hand it to a job."""
