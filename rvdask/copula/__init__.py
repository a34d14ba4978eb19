"""How variables are joined through latent values, and how those are moved to exact moments."""
