# Load the image, run `docker compose up -d`, and ask for a link with this machine's address:
#   docker compose exec namesieve namesieve dashboard --host 192.168.1.2
services:
  namesieve:
    image: localhost/namesieve:0.2.0
    pull_policy: never
    restart: unless-stopped
    ports:
      # If systemd-resolved runs here, put this machine's address first: "192.168.1.2:53:5300/udp".
      - "53:5300/udp"
      - "53:5300/tcp"
      - "8053:8053/tcp"
    volumes:
      - config:/config
      - state:/state/namesieve
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  config:
  state:
