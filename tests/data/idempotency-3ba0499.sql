INSERT INTO cmdx_idempotency VALUES ('Pay', 'order-7', '73c9b7c3d3ef8ebc45701036528e5c85ccf31fadc0115fac778fc87329cc3c04', '{"version":1,"fields":[],"outputs":{},"value":500}', 1830237414927);
