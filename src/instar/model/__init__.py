"""The life cycle as validated, frozen data, and its expression trees."""
