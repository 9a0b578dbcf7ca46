"""Sending spans to an OTLP collector over HTTP. Needs the `tracing` extra."""

from importlib.metadata import version

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor


def open_provider() -> TracerProvider:
    """Spans leave on a thread of their own, and are dropped if the collector cannot keep up."""
    ours = Resource.create(
        {"service.name": "creditnotes", "service.version": version("creditnotes")}
    )
    provider = TracerProvider(
        resource=ours.merge(OTELResourceDetector().detect()), shutdown_on_exit=False
    )
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
    return provider
