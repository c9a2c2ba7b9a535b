"""What each covariance type assumes about the rows: a file and a class for each family."""
