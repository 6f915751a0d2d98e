inbounds:
  family:
    keys:
      - { id: ben, method: chacha20-ietf-poly1305, password: "${BEN_PASSWORD}" }
