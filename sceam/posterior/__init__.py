"""What does the posterior look like, without the Laplace approximation?"""
