"""The time loop, its schemes and its histories. It knows no model, file or job."""
