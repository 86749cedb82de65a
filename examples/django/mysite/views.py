"""A home page, and an API for the current user and for groups."""

from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import Group
from django.http import HttpRequest, HttpResponse
from rest_framework import serializers, viewsets
from rest_framework.decorators import api_view
from rest_framework.request import Request
from rest_framework.response import Response


@login_required
def home(request: HttpRequest) -> HttpResponse:
    return HttpResponse(f"Signed in as {request.user}\n", content_type="text/plain")


@api_view()
def me(request: Request) -> Response:
    return Response({"username": request.user.get_username()})


class GroupSerializer(serializers.ModelSerializer[Group]):
    class Meta:
        model = Group
        fields = ["id", "name"]


class GroupViewSet(viewsets.ModelViewSet[Group]):
    queryset = Group.objects.order_by("id")
    serializer_class = GroupSerializer
