"""The public class."""
