"""The stage of `steady_state`, which follows dx/dt = F(x) until it rests."""
