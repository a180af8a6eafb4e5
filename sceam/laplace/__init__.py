"""From a joint likelihood to the marginal one, its optimum and its uncertainty. No fish, no graphs."""
