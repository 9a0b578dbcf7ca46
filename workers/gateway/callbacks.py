"""Providers' signed callbacks."""

from fastapi import APIRouter

router = APIRouter()
