"""A solve whose blocks are split over several devices."""
