"""Policies for event models."""
