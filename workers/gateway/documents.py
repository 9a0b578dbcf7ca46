"""A note's PDF and UBL."""

from fastapi import APIRouter

router = APIRouter()
