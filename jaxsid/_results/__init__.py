"""What fits give: estimates, posteriors, profiles and validations; and their files."""
