FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY api api
COPY calibrant calibrant
COPY core core
COPY migrations migrations
COPY services services
COPY workers workers
RUN python -m venv /opt/calibrant && /opt/calibrant/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim-bookworm
# What models need beside Python, as in --build-arg PACKAGES="r-base-core gcc libc6-dev".
ARG PACKAGES=""
RUN if [ -n "$PACKAGES" ]; then \
        apt-get update && apt-get install -y --no-install-recommends $PACKAGES \
        && rm -rf /var/lib/apt/lists/*; \
    fi
RUN useradd --uid 10001 --create-home --home-dir /var/lib/calibrant calibrant
COPY --from=build /opt/calibrant /opt/calibrant
ENV PATH=/opt/calibrant/bin:$PATH CALIBRANT_HOME=/var/lib/calibrant
USER 10001
WORKDIR /var/lib/calibrant
VOLUME /var/lib/calibrant
EXPOSE 8000
CMD ["calibrant", "serve", "--host", "0.0.0.0"]
