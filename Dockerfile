# docs/operations.md shows how to run the image.
FROM python:3.11-slim AS build
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
COPY . /src
RUN python -m venv /opt/hotset \
    && REQUIRE_EXTENSIONS=1 /opt/hotset/bin/pip install --no-cache-dir "/src[s3]"

FROM python:3.11-slim
# LightGBM needs OpenMP, to train and to load pickled models.
RUN apt-get update && apt-get install --yes --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /var/lib/hotset hotset
COPY --from=build /opt/hotset /opt/hotset
ENV PATH=/opt/hotset/bin:$PATH \
    HOTSET_STORE=/models \
    HOTSET_LISTEN=0.0.0.0:50051 \
    HOTSET_HTTP=0.0.0.0:8080 \
    HOTSET_LOG_FORMAT=json \
    XDG_STATE_HOME=/var/lib/hotset/state \
    XDG_CACHE_HOME=/var/lib/hotset/cache
USER 10001
WORKDIR /var/lib/hotset
EXPOSE 50051 8080
ENTRYPOINT ["hotset"]
CMD ["serve"]
