"""The paper's float64 filters: TACLDM and its competitors; also RLS and affine projection."""
