"""Health checks and metrics."""

from fastapi import APIRouter

router = APIRouter()
